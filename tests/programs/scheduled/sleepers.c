/* Starts threads that all sleep at a barrier until the last has come. */
#include "check.h"

enum { THREADS = 128 };

static pthread_barrier_t all_started;

static void *sleep_at_barrier(void *argument) {
    pthread_barrier_wait(&all_started);
    return argument;
}

int main(void) {
    pthread_barrier_init(&all_started, NULL, THREADS);
    together(THREADS, sleep_at_barrier);
    printf("%d joined\n", THREADS);
}
