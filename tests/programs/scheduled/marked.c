/* The IRS interface, as its users write against it. */
#include "check.h"

#include <irs.h>
#include <stdatomic.h>
#include <sys/wait.h>

static char log_[16];
static atomic_int logged, inside;

static void *append(void *index) {
    int id = (long)index + 1;
    thread_reg(id);
    for (int round = 0; round < 2; round++) {
        BeforeMA(id); /* @before */
        log_[logged++] = '0' + id;
        AfterMA(id);
    }
    return NULL;
}
static void show(void) { logged = 0, together(2, append), puts(log_); }

static void several_traces(void) {
    initialize_trace("{(2,[2:0])}"), show();
    reset_clock(), show();
    initialize_trace("{(1,[0:1]),(2,[1:1]),(1,[1:2])}"), show();
    reset_clock();
}

/* What the parent's thread 1 has done does not count for the child's, which starts late. */
static void forked(void) {
    initialize_trace("{(2,[2:0])}"), show(), fflush(stdout);
    if (fork() == 0) {
        initialize_trace("{(2,[2:0])}"), logged = 0;
        pthread_t second = spawn(append, 1);
        usleep(100000);
        join(spawn(append, 0)), join(second);
        puts(log_), exit(0);
    }
    wait(NULL);
}

/* Each stays within its event until the other is within its own. */
static void *meet(void *index) {
    int id = (long)index + 1;
    thread_reg(id);
    BeforeMA(id);
    for (inside++; inside < 2;) {}
    AfterMA(id);
    return NULL;
}
static void overlap(void) { together(2, meet); }

static void *many_events(void *index) {
    int id = (long)index + 1;
    thread_reg(id);
    for (int round = 0; round < 500; round++) BeforeMA(id), AfterMA(id);
    return NULL;
}
static void busy(void) { together(2, many_events); }

static void no_trace(void) { show(); }
static void impossible(void) { initialize_trace("{(2,[9:1])}"), show(); }
static void malformed(void) { initialize_trace("{(2,[9:1]"); }

MAIN(CASE(several_traces), CASE(forked), CASE(overlap), CASE(busy), CASE(no_trace),
     CASE(impossible), CASE(malformed))
