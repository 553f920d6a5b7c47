/* Figure 4 of Li, Ji and Zhou's paper on Dthreads: a producer wakes four consumers, one at a time.
 * Here it signals until all are served, so that the program also ends under pthreads. */
#include "check.h"

enum { CONSUMERS = 4 };

static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static int served, count;

static void *consume(void *self) {
    for (volatile int step = 0; step < 100000; step++) {}
    pthread_mutex_lock(&first);
    pthread_cond_wait(&condition, &first);
    printf(served++ ? " %ld" : "%ld", (long)self);
    pthread_mutex_unlock(&first);
    if ((long)self < 1) {
        pthread_mutex_lock(&second);
        count++;
        pthread_mutex_unlock(&second);
    }
    return NULL;
}

static void *produce(void *unused) {
    for (int is_done = 0; !is_done;) {
        pthread_mutex_lock(&first);
        pthread_cond_signal(&condition);
        is_done = served == CONSUMERS;
        pthread_mutex_unlock(&first);
    }
    return unused;
}

int main(void) {
    pthread_t consumers[CONSUMERS];
    for (int index = 0; index < CONSUMERS; index++) consumers[index] = spawn(consume, index);
    join(spawn(produce, 0));
    for (int index = 0; index < CONSUMERS; index++) join(consumers[index]);
    CHECK(count == 1);
    puts("");
}
