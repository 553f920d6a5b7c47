/* marks THREADS: threads that are all alive at once mark stores to memory of their own.
 * Prints the number of events, and then the seconds of one: the median over short stretches, most of
 * which no other thread interrupts. */
#include <stdatomic.h>

#include "example.h"
#include "timing.h"

enum { STRETCHES = 512, EVENTS_EACH = 100000 };

static int threads;
static pthread_barrier_t all_started;
static double stretches[STRETCHES];
static atomic_ulong total;

static void mark(int id) {
    pthread_barrier_wait(&all_started);
    for (int stretch = id - 1; stretch < STRETCHES; stretch += threads) {
        atomic_ulong own;
        double start = seconds_now();
        for (unsigned long event = 1; event <= EVENTS_EACH; event++) store(id, &own, event);
        stretches[stretch] = (seconds_now() - start) / EVENTS_EACH;
        total += own;
    }
}

int main(int argc, char **argv) {
    threads = size_argument(argc, argv, 1, 2, STRETCHES);
    pthread_barrier_init(&all_started, NULL, threads);
    run_threads(threads, mark);
    printf("%lu\n%.15f\n", atomic_load(&total), median(stretches, STRETCHES));
}
