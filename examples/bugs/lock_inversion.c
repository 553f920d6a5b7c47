/* Lock inversion: two transfers take the same two locks in opposite orders. */
#include "bug.h"

static pthread_mutex_t savings = PTHREAD_MUTEX_INITIALIZER, current = PTHREAD_MUTEX_INITIALIZER;

static void transfer(pthread_mutex_t *first, pthread_mutex_t *second) {
    pthread_mutex_lock(first);
    pthread_mutex_lock(second);
    pthread_mutex_unlock(second);
    pthread_mutex_unlock(first);
}

static void *spend(void *unused) {
    transfer(&savings, &current);
    return unused;
}

static void *save(void *unused) {
    fixed ? transfer(&savings, &current) : transfer(&current, &savings);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(1, spend, save, NULL);
}
