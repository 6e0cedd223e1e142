import java.util.concurrent.Executors;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.locks.ReentrantLock;

/** java Bank monitor|lock|deadlock|idle. Each has an idle pool beside it. */
public class Bank {
    static final Object ledger = new Object(), vault = new Object();
    static final ReentrantLock stock = new ReentrantLock();

    static void post() {
        synchronized (ledger) {
            for (long until = System.nanoTime() + 3_000_000; System.nanoTime() < until; ) {}
        }
    }

    static void count() {
        stock.lock();
        for (long until = System.nanoTime() + 3_000_000; System.nanoTime() < until; ) {}
        stock.unlock();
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
        for (int i = 0; i < 4 && arguments[0].equals("lock"); i++)
            new Thread(() -> { while (true) count(); }, "teller-" + i).start();
        if (arguments[0].equals("deadlock")) {
            new Thread(() -> take(ledger, vault), "left").start();
            new Thread(() -> take(vault, ledger), "right").start();
        }
        Thread.sleep(20_000);
        System.exit(0);
    }
}
