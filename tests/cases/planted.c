/* planted MODE SECONDS [ARGUMENT]: each mode has one cause of slowness, or two, or none. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : (perror(#holds), abort()))
#define APART __attribute__((noinline)) static

static double deadline;
static const char *argument;
static pthread_t threads[80];
static int started;
static volatile long sink;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static int running(void) { return now() < deadline; }

APART void crunch(double seconds) {
    for (double until = now() + seconds; now() < until;)
        for (int i = 0; i < 20000; i++)
            sink += i;
}

static void start(const char *name, int count, void *(*work)(void *)) {
    for (int i = 0; i < count; i++) {
        char numbered[16];
        snprintf(numbered, sizeof numbered, count > 1 ? "%s-%d" : "%s", name, i);
        CHECK(pthread_create(&threads[started], NULL, work, NULL) == 0);
        pthread_setname_np(threads[started++], numbered);
    }
}

APART void commit(void) {
    static const char page[1 << 16];
    static int journal;
    if (!journal)
        CHECK((journal = open("journal", O_WRONLY | O_CREAT, 0600)) > 0);
    CHECK(pwrite(journal, page, sizeof page, 0) > 0 && fdatasync(journal) == 0);
}

static void *burn(void *unused) {
    for (int log = open("log", O_WRONLY | O_CREAT, 0600); running(); crunch(0.001))
        CHECK(write(log, "tick\n", 5) == 5);
    return NULL;
}

static void *commit_on(void *unused) {
    while (running())
        commit();
    return NULL;
}

static void *tick(void *unused) {
    for (; running(); usleep(10000))
        crunch(0.0005);
    return NULL;
}

APART void scan(void) {
    int file = open(argument, O_RDONLY);
    long pages = lseek(file, 0, SEEK_END) / 4096;
    while (running()) {
        posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED);
        char *bytes = mmap(NULL, pages * 4096, PROT_READ, MAP_SHARED, file, 0);
        madvise(bytes, pages * 4096, MADV_RANDOM);
        for (long page = 0; page < pages && running(); page++)
            sink += bytes[page * 4096];
        munmap(bytes, pages * 4096);
    }
}

static pthread_mutex_t ledger = PTHREAD_MUTEX_INITIALIZER, index_lock = PTHREAD_MUTEX_INITIALIZER;

static void *audit(void *unused) {
    for (; running(); usleep(1000)) {
        pthread_mutex_lock(&ledger);
        for (double until = now() + 0.02; now() < until;)
            commit();
        pthread_mutex_unlock(&ledger);
    }
    return NULL;
}

static void *deposit(void *unused) {
    for (; running(); usleep(1000)) {
        pthread_mutex_lock(&ledger);
        sink++;
        pthread_mutex_unlock(&ledger);
    }
    return NULL;
}

static void *reindex(void *unused) {
    for (; running(); usleep(1000)) {
        pthread_mutex_lock(&index_lock);
        crunch(0.03);
        pthread_mutex_unlock(&index_lock);
    }
    return NULL;
}

static void *ledger_then_index(void *unused) {
    for (; running(); usleep(1000)) {
        pthread_mutex_lock(&ledger);
        usleep(argument ? 20000 : 0);
        pthread_mutex_lock(&index_lock);
        pthread_mutex_unlock(&index_lock);
        pthread_mutex_unlock(&ledger);
    }
    return NULL;
}

static void *index_then_ledger(void *unused) {
    pthread_mutex_lock(&index_lock);
    usleep(20000);
    pthread_mutex_lock(&ledger);
    return NULL;
}

static pthread_mutex_t queue_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t has_work = PTHREAD_COND_INITIALIZER;
static int queued, is_closed;

static void *work(void *unused) {
    pthread_mutex_lock(&queue_lock);
    while (!is_closed)
        if (queued)
            queued--;
        else
            pthread_cond_wait(&has_work, &queue_lock);
    pthread_mutex_unlock(&queue_lock);
    return NULL;
}

/* With an argument it makes work on a timer, and else as fast as it can. */
static void *dispatch(void *unused) {
    while (!is_closed) {
        argument ? (void)usleep(20000) : crunch(0.002);
        pthread_mutex_lock(&queue_lock);
        queued++;
        (is_closed = !running()) ? pthread_cond_broadcast(&has_work) : pthread_cond_signal(&has_work);
        pthread_mutex_unlock(&queue_lock);
    }
    return NULL;
}

static struct sockaddr_in loopback(int port) {
    return (struct sockaddr_in){AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
}

APART void look_up(int server) {
    static const char request[] = "GET / HTTP/1.1\r\n\r\n";
    char reply[512];
    CHECK(write(server, request, sizeof request - 1) > 0 && read(server, reply, sizeof reply) > 0);
}

static void ask(int pause) {
    struct sockaddr_in address = loopback(atoi(argument));
    int server = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(connect(server, (struct sockaddr *)&address, sizeof address) == 0);
    for (; running(); usleep(pause))
        look_up(server);
}

static int listener;

static void *take_turns_to_accept(void *unused) {
    pthread_mutex_lock(&queue_lock);
    accept(listener, NULL, NULL);
    pthread_mutex_unlock(&queue_lock);
    return NULL;
}

int main(int argc, char **argv) {
#define MODE(name) if (!strcmp(argv[1], name))
    deadline = now() + atof(argv[2]);
    argument = argv[3];
    MODE("burn") burn(NULL);
    MODE("faults") scan();
    MODE("commits") commit_on(NULL);
    MODE("burn-and-commit") start("burner", 1, burn), start("writer", 1, commit_on);
    MODE("mutex") start("audit", 1, audit), start("order", 3, deposit);
    MODE("mutex-and-burn") start("audit", 1, audit), start("order", 3, deposit), start("burner", 1, burn);
    MODE("chain") start("indexer", 1, reindex), start("poster", 1, ledger_then_index), start("order", 3, deposit);
    MODE("deadlock") start("left", 1, ledger_then_index), start("right", 1, index_then_ledger);
    MODE("dispatch") start("worker", 64, work), start("dispatcher", 1, dispatch);
    MODE("ticks") start("ticker", 4, tick);
    MODE("ask") ask(0);
    MODE("ask-at-times") ask(20000);
    MODE("accept") {
        struct sockaddr_in address = loopback(0);
        listener = socket(AF_INET, SOCK_STREAM, 0);
        CHECK(bind(listener, (struct sockaddr *)&address, sizeof address) == 0 && listen(listener, 8) == 0);
        start("server", 4, take_turns_to_accept);
        usleep(atof(argv[2]) * 1e6);
        return 0;
    }
    while (started)
        pthread_join(threads[--started], NULL);
}
