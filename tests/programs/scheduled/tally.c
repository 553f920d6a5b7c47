/* Threads take turns by a condition variable, and meet at a barrier. Any correct schedule gives one result. */
#include "check.h"

enum { THREADS = 3, ROUNDS = 20 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t barrier;
static unsigned long turn, tally;

static void *play(void *argument) {
    for (int round = 0; round < ROUNDS; round++) {
        pthread_mutex_lock(&mutex);
        while (turn % THREADS != (unsigned long)argument) pthread_cond_wait(&changed, &mutex);
        tally = tally * 31 + turn++;
        pthread_cond_broadcast(&changed);
        pthread_mutex_unlock(&mutex);
        if (round % 5 == 0) pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(void) {
    unsigned long expected = 0;
    for (int step = 0; step < THREADS * ROUNDS; step++) expected = expected * 31 + step;
    pthread_barrier_init(&barrier, NULL, THREADS);
    together(THREADS, play);
    CHECK(tally == expected);
    printf("%lu\n", tally);
}
