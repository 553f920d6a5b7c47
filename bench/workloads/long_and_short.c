/* long_and_short SKIP SHORT_THREADS STEPS: Figure 6 of Li, Ji and Zhou's paper on Dthreads. Thread 1 works long
 * before it first synchronises, and the others synchronise before they work. It prints k(thread) in each
 * critical section, as the paper does. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "irs.h"

enum { MOST_THREADS = 64 };

static long skip, short_threads, steps;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void work(long count)
{
    unsigned long state = 1;
    for (long step = 0; step < count; step++) state = (state ^ state >> 29) * 0x9e3779b97f4a7c15;
    __asm__ volatile("" : : "r"(state));
}

static void print(int k, void *self)
{
    pthread_mutex_lock(&mutex);
    printf("%d(%ld) ", k, (long)self);
    pthread_mutex_unlock(&mutex);
}

static void *long_parallel(void *self)
{
    irs_skip(skip);
    work(steps);
    print(1, self);
    return NULL;
}

static void *short_parallel(void *self)
{
    print(2, self);
    work(steps * 3 / 4 / short_threads);
    print(3, self);
    return NULL;
}

int main(int argc, char **argv)
{
    if (argc != 4 || (short_threads = atol(argv[2])) < 1 || short_threads >= MOST_THREADS) return 2;
    skip = atol(argv[1]), steps = atol(argv[3]);
    pthread_t handles[MOST_THREADS];
    for (long t = 0; t <= short_threads; t++)
        pthread_create(&handles[t], NULL, t ? short_parallel : long_parallel, (void *)(t + 1));
    for (long t = 0; t <= short_threads; t++) pthread_join(handles[t], NULL);
    puts("end");
}
