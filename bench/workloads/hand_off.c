/* hand_off STROKES FUTEX_STROKES: two threads, each on a CPU of its own, take turns in four ways.
 * Prints "in turn" if they did, and then the seconds of one hand-off in each way: the median of BATCHES
 * batches. The ways alternate, since a cloud moves its CPUs nearer and further from moment to moment.
 * The trace must make STROKES events alternate. */
#include <irs.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/syscall.h>

#include "timing.h"

enum { BATCHES = 20 };
enum way { SPIN, GATE, SPIN_WITHOUT_PAUSE, FUTEX, WAYS };

static struct { _Alignas(128) atomic_int at; } balls[WAYS];
static _Alignas(128) int strokes[WAYS];
static atomic_int faults;
static double batches[WAYS][BATCHES];

/* The runtime would take the call for one of its own. */
static void bare_call(long number, long first, long second, long third) {
    register long fourth __asm__("r10") = 0;
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(third), "r"(fourth) : "rcx", "r11", "memory");
}

static void keep_to_cpu(int index) {
    unsigned long allowed[16] = {0}, chosen[16] = {0};
    bare_call(SYS_sched_getaffinity, 0, sizeof allowed, (long)allowed);
    for (int cpu = 0; cpu < 1024; cpu++) {
        if (allowed[cpu / 64] >> cpu % 64 & 1 && index-- == 0) chosen[cpu / 64] = 1UL << cpu % 64;
    }
    bare_call(SYS_sched_setaffinity, 0, sizeof chosen, (long)chosen);
}

/* Only the first batch moves the ball through the gate: that would be a second line to hand over. */
static inline __attribute__((always_inline)) void strike(enum way way, int id, int batch, int stroke) {
    atomic_int *ball = &balls[way].at;
    if (way == GATE) {
        BeforeMA(id);
        if (batch == 0 && (*ball)++ != stroke) faults++;
        AfterMA(id);
        return;
    }
    for (int seen; (seen = atomic_load_explicit(ball, memory_order_acquire)) != stroke;) {
        if (way == FUTEX) bare_call(SYS_futex, (long)ball, FUTEX_WAIT_PRIVATE, seen);
        if (way == SPIN) __builtin_ia32_pause();
    }
    atomic_store_explicit(ball, stroke + 1, memory_order_release);
    if (way == FUTEX) bare_call(SYS_futex, (long)ball, FUTEX_WAKE_PRIVATE, 1);
}

static inline __attribute__((always_inline)) void play_batch(enum way way, int id, int batch) {
    int each = strokes[way] / BATCHES;
    double start = id == 1 ? seconds_now() : 0;
    for (int stroke = id - 1; stroke < each; stroke += 2) strike(way, id, batch, batch * each + stroke);
    if (id == 1) batches[way][batch] = (seconds_now() - start) / each;
}

static void *play(void *argument) {
    int id = (long)argument;
    thread_reg(id);
    keep_to_cpu(id - 1);
    for (int batch = 0; batch < BATCHES; batch++) {
        play_batch(SPIN, id, batch);
        play_batch(GATE, id, batch);
        play_batch(SPIN_WITHOUT_PAUSE, id, batch);
    }
    /* Waking from these would hold up whichever way came next. */
    for (int batch = 0; batch < BATCHES; batch++) play_batch(FUTEX, id, batch);
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    for (enum way way = 0; way < WAYS; way++) strokes[way] = atoi(argv[way == FUTEX ? 2 : 1]);
    pthread_t other;
    pthread_create(&other, NULL, play, (void *)2);
    play((void *)1);
    pthread_join(other, NULL);
    puts(faults ? "out of turn" : "in turn");
    for (enum way way = 0; way < WAYS; way++) printf("%.12f\n", median(batches[way], BATCHES));
}
