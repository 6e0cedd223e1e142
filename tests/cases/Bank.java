import java.util.concurrent.Executors;
import java.util.concurrent.ThreadPoolExecutor;

/** java Bank monitor|deadlock|idle. Each has an idle pool beside it. */
public class Bank {
    static final Object ledger = new Object(), vault = new Object();

    static void post() {
        synchronized (ledger) {
            for (long until = System.nanoTime() + 3_000_000; System.nanoTime() < until; ) {}
        }
    }

    static void take(Object first, Object second) {
        synchronized (first) {
            java.util.concurrent.locks.LockSupport.parkNanos(100_000_000);
            synchronized (second) {}
        }
    }

    public static void main(String[] arguments) throws Exception {
        ((ThreadPoolExecutor) Executors.newFixedThreadPool(8)).prestartAllCoreThreads();
        for (int i = 0; i < 4 && arguments[0].equals("monitor"); i++)
            new Thread(() -> { while (true) post(); }, "teller-" + i).start();
        if (arguments[0].equals("deadlock")) {
            new Thread(() -> take(ledger, vault), "left").start();
            new Thread(() -> take(vault, ledger), "right").start();
        }
        Thread.sleep(20_000);
        System.exit(0);
    }
}
