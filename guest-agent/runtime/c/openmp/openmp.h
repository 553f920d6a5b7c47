/* GCC's OpenMP interface, on top of pthreads.
 *
 * libgomp synchronises with atomics and inline futex calls, none of which we can see. So we stand in for
 * the part of it that makes threads meet. To the rest of libgomp each of our threads looks alone, and it
 * runs a task at once in the thread that creates it. */
#ifndef IRS_OPENMP_H
#define IRS_OPENMP_H

#include <pthread.h>
#include <stdbool.h>

/* Exports `function` as libgomp's `name`. The version keeps programs built for another OpenMP library
 * from binding to it, and being no default one, keeps the linker from taking us for libgomp. */
#define EXPORT(function, name, version)                      \
    __typeof__(function) irs_omp_##name __attribute__((alias(#function), visibility("default"))); \
    __asm__(".symver irs_omp_" #name ", " #name "@" #version)

/* The same, with the name that Fortran uses. */
#define EXPORT_BOTH(function, name, version) \
    EXPORT(function, name, version);         \
    EXPORT(function, name##_, version)

typedef unsigned long count;

/* The numbers of omp_sched_t. */
enum schedule { RUNTIME, STATIC, DYNAMIC, GUIDED };

/* What a new region inherits. */
struct settings {
    int threads, schedule, chunk;
};

struct loop {
    count start, end, step, iterations, chunk;
    enum schedule schedule;
    bool ordered;
};

/* The iterations of all a region's shared loops are numbered in one run, so a team needs only counters. */
struct team {
    unsigned size;
    pthread_barrier_t barrier;
    pthread_mutex_t lock;
    pthread_cond_t order_moved;
    count claimed, in_order;
    void *copied;
};

struct member {
    /* Null in a team of one. */
    struct team *team;
    struct member *outer;
    int number, level, active_level;
    struct settings settings;
    struct loop loop;
    /* Where the current loop starts on the team's two counters. */
    count first_claim, first_in_order;
    /* Its current chunk, and how many it has had. */
    count from, to, chunks;
};

#pragma GCC visibility push(hidden)
struct member *self(void);
void barrier(void);
/* With a loop, each member starts in it. */
void run_region(void (*body)(void *), void *data, unsigned threads, const struct loop *loop);
void enter_loop(struct loop loop);
#pragma GCC visibility pop

#endif
