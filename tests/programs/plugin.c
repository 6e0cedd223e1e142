/* Built twice, with -DSECOND and without. Both builds have the same code at the same offsets. */
#include <fcntl.h>
#include <pthread.h>
#include <unistd.h>

#ifdef SECOND
#define plugin_lock second_lock
#else
#define plugin_lock first_lock
#endif

static pthread_mutex_t plugin_lock = PTHREAD_MUTEX_INITIALIZER;

void run(void) {
    int null = open("/dev/null", O_WRONLY);
    for (int i = 0; i < 100; i++) {
#ifdef SECOND
        (void)!write(null, "x", 1); /* site: second */
#else
        (void)!write(null, "x", 1); /* site: first */
#endif
    }
    pthread_mutex_lock(&plugin_lock);
    pthread_mutex_timedlock(&plugin_lock, &(struct timespec){.tv_sec = 1});
    pthread_mutex_unlock(&plugin_lock);
    close(null);
}
