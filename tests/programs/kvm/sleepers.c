// Starts threads that all sleep at a barrier until the last has come.
#include <err.h>
#include <pthread.h>
#include <stdio.h>

enum { THREADS = 128 };

static pthread_barrier_t all_started;

static void *sleep_at_barrier(void *unused) {
    pthread_barrier_wait(&all_started);
    return unused;
}

int main(void) {
    pthread_t threads[THREADS];
    pthread_barrier_init(&all_started, NULL, THREADS);
    for (int index = 0; index < THREADS; index++)
        if (pthread_create(&threads[index], NULL, sleep_at_barrier, NULL) != 0)
            errx(1, "cannot start thread %d", index);
    for (int index = 0; index < THREADS; index++)
        pthread_join(threads[index], NULL);
    printf("%d joined\n", THREADS);
}
