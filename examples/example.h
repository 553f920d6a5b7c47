/* What the examples share: marked accesses, threads numbered from 1, and sizes from the command line. */
#ifndef EXAMPLE_H
#define EXAMPLE_H

#include <irs.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_THREADS = 1024 };

/* One event of thread `id`. */
static inline unsigned long load(int id, atomic_ulong *variable) {
    BeforeMA(id);
    unsigned long value = atomic_load_explicit(variable, memory_order_relaxed);
    AfterMA(id);
    return value;
}

/* One event of thread `id`. */
static inline void store(int id, atomic_ulong *variable, unsigned long value) {
    BeforeMA(id);
    atomic_store_explicit(variable, value, memory_order_relaxed);
    AfterMA(id);
}

struct worker {
    pthread_t handle;
    int id;
    void (*body)(int id);
};

static inline void *start_worker(void *argument) {
    const struct worker *worker = argument;
    thread_reg(worker->id);
    worker->body(worker->id);
    return NULL;
}

/* Runs `body` in threads 1 to `count`, and waits for them all. */
static inline void run_threads(int count, void (*body)(int id)) {
    static struct worker workers[MAX_THREADS];
    for (int index = 0; index < count; index++) {
        workers[index] = (struct worker){.id = index + 1, .body = body};
        int error = pthread_create(&workers[index].handle, NULL, start_worker, &workers[index]);
        if (error) {
            fprintf(stderr, "cannot start thread %d: %s\n", index + 1, strerror(error));
            exit(2);
        }
    }
    for (int index = 0; index < count; index++) pthread_join(workers[index].handle, NULL);
}

/* Argument `index` as a number from 1 to `most`, or `usual` if there is no such argument. */
static inline int size_argument(int argc, char **argv, int index, int usual, int most) {
    if (index >= argc) return usual;
    char *end;
    long size = strtol(argv[index], &end, 10);
    if (*end || size < 1 || size > most) {
        fprintf(stderr, "%s: argument %d must be a number from 1 to %d\n", argv[0], index, most);
        exit(2);
    }
    return (int)size;
}

#endif
