/* Virtual time beside threads that are busy. */
#include "check.h"

#include <stdatomic.h>

static atomic_int flag;

static void *sleep_then_set(void *unused) { return sleep(3600), flag = 1, unused; }
static void await_flag(int yields) {
    flag = 0;
    pthread_t sleeper = spawn(sleep_then_set, 0);
    while (!flag)
        if (yields) sched_yield();
    join(sleeper);
}
static void spin_on_sleeper(void) { await_flag(0); }
static void yield_to_sleeper(void) { await_flag(1); }

/* A long loop that only reads is work, and not a spin. */
static void *add_up(void *unused) {
    enum { CELLS = 100003 };
    static volatile int cells[CELLS];
    long sum = 0;
    for (int pass = 0; pass < 400; pass++)
        for (int cell = 0; cell < CELLS; cell++) sum += cells[cell];
    return (void)unused, (void *)sum;
}
static void watchdog(void) {
    struct timespec deadline = in_seconds(CLOCK_REALTIME, 1);
    CHECK(pthread_timedjoin_np(spawn(add_up, 0), NULL, &deadline) == 0);
}

MAIN(CASE(spin_on_sleeper), CASE(yield_to_sleeper), CASE(watchdog))
