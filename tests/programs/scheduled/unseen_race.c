/* Threads that race on one word between operations on locks of their own, so no lock orders the race. */
#include <pthread.h>
#include <stdio.h>

enum { THREADS = 3, ROUNDS = 200, STEPS = 2000 };

static volatile unsigned word;

static void *scramble(void *id) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    for (int round = 0; round < ROUNDS; round++) {
        (round % 2 ? pthread_mutex_unlock : pthread_mutex_lock)(&own);
        for (int step = 0; step < STEPS; step++) word = word * 31 + (long)id;
    }
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    for (long id = 0; id < THREADS; id++) pthread_create(&threads[id], NULL, scramble, (void *)(id + 1));
    for (int id = 0; id < THREADS; id++) pthread_join(threads[id], NULL);
    printf("%08x\n", word);
}
