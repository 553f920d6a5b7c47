/* What irs-vmm runs when no program is named.
 *
 * Each argument is one thread's number of events. The program runs them all, then prints a line such as
 * "thread 2 event 1" for each, in the order in which they really ran. */
#include <errno.h>
#include <irs.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_EVENTS = 100000000, MAX_THREADS = 32767, STACK_BYTES = 128 * 1024, EXIT_TROUBLE = 125 };

struct thread {
    pthread_t handle;
    int id;
    unsigned long events, printed;
};

static atomic_ulong next_ticket;
/* By ticket: the thread that drew it. */
static uint16_t *holders;

static _Noreturn void fail(const char *what, const char *why) {
    fprintf(stderr, "error: the bundled program %s: %s\n", what, why);
    exit(EXIT_TROUBLE);
}

static void *allocate(size_t count, size_t size) {
    void *memory = calloc(count + 1, size);
    if (!memory) fail("cannot keep its log", strerror(errno));
    return memory;
}

static void *run(void *argument) {
    const struct thread *self = argument;
    thread_reg(self->id);
    for (unsigned long event = 0; event < self->events; event++) {
        BeforeMA(self->id);
        holders[atomic_fetch_add(&next_ticket, 1)] = (uint16_t)self->id;
        AfterMA(self->id);
    }
    return NULL;
}

int main(int argc, char **argv) {
    int count = argc - 1;
    if (count > MAX_THREADS) fail("cannot start so many threads", "the limit is 32767");
    struct thread *threads = allocate(count, sizeof *threads);
    unsigned long total = 0;
    for (int index = 0; index < count; index++) {
        char *text = argv[index + 1], *end;
        unsigned long events = strtoul(text, &end, 10);
        if (end == text || *end) fail("takes event counts, not this", text);
        if (events > MAX_EVENTS - total) fail("cannot log so many events", "the limit is 100000000");
        threads[index] = (struct thread){.id = index + 1, .events = events};
        total += events;
    }
    holders = allocate(total, sizeof *holders);

    initialize_trace("{}");
    pthread_attr_t small_stack;
    pthread_attr_init(&small_stack);
    pthread_attr_setstacksize(&small_stack, STACK_BYTES);
    for (int index = 0; index < count; index++) {
        int error = pthread_create(&threads[index].handle, &small_stack, run, &threads[index]);
        if (error) fail("cannot start a thread", strerror(error));
    }
    for (int index = 0; index < count; index++) pthread_join(threads[index].handle, NULL);

    for (unsigned long ticket = 0; ticket < total; ticket++) {
        struct thread *holder = &threads[holders[ticket] - 1];
        printf("thread %d event %lu\n", holder->id, ++holder->printed);
    }
    return 0;
}
