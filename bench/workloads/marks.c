/* marks THREADS: threads that are all alive at once mark stores to memory of their own.
 * Prints the number of timed events, and then the seconds of one: the median over short stretches, most of
 * which no other thread interrupts. */
#include <stdatomic.h>

#include "example.h"
#include "timing.h"

enum { STRETCHES = 512, WARM_UPS = 24, EVENTS_EACH = 100000 };

static int threads;
static pthread_barrier_t all_started;
static double stretches[STRETCHES];
static atomic_ulong total;

static __attribute__((noinline)) double time_stretch(int id, atomic_ulong *own) {
    double start = seconds_now();
    for (unsigned long event = 1; event <= EVENTS_EACH; event++) store(id, own, event);
    return (seconds_now() - start) / EVENTS_EACH;
}

static void mark(int id) {
    atomic_ulong own;
    pthread_barrier_wait(&all_started);
    /* A new thread takes a million events to reach its speed, and among 256 it would be done before then. */
    for (int stretch = 0; stretch < WARM_UPS; stretch++) time_stretch(id, &own);
    for (int stretch = id - 1; stretch < STRETCHES; stretch += threads) {
        stretches[stretch] = time_stretch(id, &own);
        total += own;
    }
}

int main(int argc, char **argv) {
    threads = size_argument(argc, argv, 1, 2, STRETCHES);
    pthread_barrier_init(&all_started, NULL, threads);
    run_threads(threads, mark);
    printf("%lu\n%.15f\n", atomic_load(&total), median(stretches, STRETCHES));
}
