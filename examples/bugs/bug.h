/* What the planted bugs share. Each program has its bug, unless it is given the argument `fixed`. */
#ifndef BUG_H
#define BUG_H

#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

typedef void *Body(void *);

static bool fixed;

static inline void choose_version(int argc, char **argv) {
    fixed = argc > 1 && strcmp(argv[1], "fixed") == 0;
}

static inline void lock_if(bool wanted, pthread_mutex_t *mutex) {
    if (wanted) pthread_mutex_lock(mutex);
}

static inline void unlock_if(bool wanted, pthread_mutex_t *mutex) {
    if (wanted) pthread_mutex_unlock(mutex);
}

/* Runs `copies` threads of `crowd`, then one each of `other` and `third` if given, and waits for all. */
static inline void run(int copies, Body *crowd, Body *other, Body *third) {
    pthread_t threads[128];
    int count = 0;
    while (count < copies) pthread_create(&threads[count++], NULL, crowd, NULL);
    if (other) pthread_create(&threads[count++], NULL, other, NULL);
    if (third) pthread_create(&threads[count++], NULL, third, NULL);
    while (count > 0) pthread_join(threads[--count], NULL);
}

#endif
