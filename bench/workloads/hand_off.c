/* hand_off gate|spin|futex STROKES: two threads, each on a CPU of its own, take turns.
 * Prints "in turn" if they did, and then the seconds of one hand-off: the median of BATCHES batches.
 * `gate` needs a trace that makes the events alternate. */
#include <irs.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>

#include "timing.h"

enum { BATCHES = 20 };

static _Alignas(128) atomic_int ball;
static _Alignas(128) int strokes;
static char way;
static atomic_int faults;
static double batches[BATCHES];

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
static void strike(int id, int stroke) {
    if (way == 'g') {
        BeforeMA(id);
        if (stroke < strokes / BATCHES && ball++ != stroke) faults++;
        AfterMA(id);
        return;
    }
    for (int seen; (seen = atomic_load_explicit(&ball, memory_order_acquire)) != stroke;) {
        if (way == 'f') bare_call(SYS_futex, (long)&ball, FUTEX_WAIT_PRIVATE, seen);
        else __builtin_ia32_pause();
    }
    atomic_store_explicit(&ball, stroke + 1, memory_order_release);
    if (way == 'f') bare_call(SYS_futex, (long)&ball, FUTEX_WAKE_PRIVATE, 1);
}

static void *play(void *argument) {
    int id = (long)argument, each = strokes / BATCHES;
    thread_reg(id);
    keep_to_cpu(id - 1);
    for (int batch = 0; batch < BATCHES; batch++) {
        double start = id == 1 ? seconds_now() : 0;
        for (int stroke = id - 1; stroke < each; stroke += 2) strike(id, batch * each + stroke);
        if (id == 1) batches[batch] = (seconds_now() - start) / each;
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    way = argv[1][0], strokes = atoi(argv[2]);
    pthread_t other;
    pthread_create(&other, NULL, play, (void *)2);
    play((void *)1);
    pthread_join(other, NULL);
    printf("%s\n%.12f\n", faults ? "out of turn" : "in turn", median(batches, BATCHES));
}
