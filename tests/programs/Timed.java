import java.lang.management.ManagementFactory;
import java.lang.management.ThreadInfo;
import java.lang.management.ThreadMXBean;
import java.util.ArrayList;
import java.util.List;
import java.util.Scanner;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.Executors;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.atomic.AtomicLong;
import java.util.concurrent.locks.ReentrantLock;

/** Takes a step for each line, and answers with the milliseconds for which the JVM says that it waited. */
public class Timed {
    static final ThreadMXBean bean = ManagementFactory.getThreadMXBean();
    static final Object ledger = new Object(), vault = new Object();
    static final ReentrantLock stock = new ReentrantLock();

    static void spin() {
        for (long until = System.nanoTime() + 2_000_000; System.nanoTime() < until; ) {}
    }

    static void post() {
        synchronized (ledger) { // site: monitor
            spin();
        }
    }

    static void take() {
        stock.lock(); // site: lock
        spin();
        stock.unlock();
    }

    static long contend(Runnable work, boolean isMonitor) throws Exception {
        AtomicLong waited = new AtomicLong();
        List<Thread> threads = new ArrayList<>();
        long until = System.nanoTime() + 700_000_000;
        for (int i = 0; i < 3; i++) {
            threads.add(new Thread(() -> {
                while (System.nanoTime() < until) work.run();
                ThreadInfo info = bean.getThreadInfo(Thread.currentThread().getId());
                waited.addAndGet(isMonitor ? info.getBlockedTime() : info.getWaitedTime());
            }, "a name too long for the kernel " + i));
            threads.get(i).start();
        }
        for (Thread thread : threads) thread.join();
        return waited.get();
    }

    static void meet(CountDownLatch latch) {
        for (latch.countDown(); latch.getCount() > 0; ) Thread.yield();
    }

    /** A cycle through two monitors and a ReentrantLock. */
    static long deadlock() throws Exception {
        CountDownLatch latch = new CountDownLatch(3);
        new Thread(() -> { synchronized (ledger) { meet(latch); synchronized (vault) { spin(); } } }, "first").start();
        new Thread(() -> { synchronized (vault) { meet(latch); take(); } }, "second").start();
        new Thread(() -> { stock.lock(); meet(latch); post(); }, "third").start();
        while (bean.findDeadlockedThreads() == null) Thread.sleep(10);
        return 0;
    }

    public static void main(String[] arguments) throws Exception {
        bean.setThreadContentionMonitoringEnabled(true);
        bean.getThreadInfo(Thread.currentThread().getId());
        ((ThreadPoolExecutor) Executors.newFixedThreadPool(4)).prestartAllCoreThreads();
        System.out.println(0);
        for (Scanner input = new Scanner(System.in); input.hasNextLine(); ) {
            System.out.println(switch (input.nextLine()) {
                case "monitor" -> contend(Timed::post, true);
                case "lock" -> contend(Timed::take, false);
                case "deadlock" -> deadlock();
                default -> { System.gc(); yield 0; }
            });
        }
        System.exit(0);
    }
}
