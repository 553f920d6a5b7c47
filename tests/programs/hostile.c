/* Abuses the shared region and the hypercall ports in the way that its first argument names, and never ends.
 * The layout comes from the test, as macros. The second argument is a seed. */
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/io.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum { MOST_THREADS = 32767, RING_WORDS = 1 << 17, RING_HEADER_WORDS = 3, PAYLOAD = 128 << 10 };

static volatile char *region;
static uint64_t state;

#define AT(type, offset) (*(volatile type *)(region + (offset)))
#define SLOT(thread, field) (SLOTS + (thread) * SLOT_BYTES + (field))

static uint64_t next(void) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return state ^ state >> 32;
}

/* Mostly the values at which bounds are checked. */
static uint64_t awkward(void) {
    const uint64_t values[] = {0, 1, 2, next() % 16, MOST_THREADS, MOST_THREADS + 1, 1ull << 48, ~0ull, next()};
    return values[next() % (sizeof values / sizeof *values)];
}

static void post(int caller, uint64_t call, uint64_t first, uint64_t second) {
    AT(uint64_t, SLOT(caller, MAILBOX) + 8) = first;
    AT(uint64_t, SLOT(caller, MAILBOX) + 16) = second;
    AT(uint64_t, SLOT(caller, MAILBOX)) = call;
    AT(uint64_t, PENDING + caller / 64 * 8) |= 1ull << caller % 64;
}

static void claim(uint32_t threads) {
    AT(uint32_t, OWNER) = 2;
    AT(uint32_t, HIGHEST) = AT(uint32_t, CREATED) = threads;
}

/* Every count, length, address and path that the monitor explains a run from. */
static void noise(void) {
    for (long offset = STATUS; offset < SLOT(64, 0); offset += 4) AT(uint32_t, offset) = awkward();
    for (long offset = LOG; offset < LOG + 4096; offset += 8) AT(uint64_t, offset) = awkward();
    memset((char *)region + PENDING, 0, (MOST_THREADS + 1) / 8);
    claim(next() % 2 ? 63 : ~0u);
    post(1, CALL_STUCK, next() % 64, 0);
}

static void nonsense(void) {
    claim(63);
    for (int caller = 0; caller < 64; caller++) post(caller, next() % 4 ? next() % 16 : next(), awkward(), awkward());
}

/* Every thread at once asks for a short text that is dear to read. */
static void dear_calls(void) {
    char *text = (char *)region + TEXT + 4, *end = text + sprintf(text, "digraph { node [tid=0]");
    for (int side = 0; side < 2; side++) {
        end += sprintf(end, "%s{node [tid=%d]", side ? "->" : ";", side);
        for (int node = 0; node < 400; node++) end += sprintf(end, " n%d_%d[count=%d]", side, node, node);
        end += sprintf(end, "}");
    }
    AT(uint32_t, TEXT) = end + sprintf(end, "}") - text;
    claim(MOST_THREADS);
    /* Its warning shows that the monitor has set to work. */
    post(1, CALL_STALLED, 1, 0);
    for (int caller = 2; caller <= 8192; caller++) post(caller, CALL_TRACE_TEXT, 1, 0);
}

/* Pieces of a text that has no last piece. */
static void endless_text(void) {
    AT(uint32_t, TEXT) = ~0u;
    claim(MOST_THREADS);
    for (int caller = 1; caller <= 8192; caller++) post(caller, CALL_TRACE_TEXT, 0, 0);
}

/* Each thread waits for the next, all the way round. */
static void long_cycle(void) {
    claim(MOST_THREADS);
    for (int thread = 1; thread <= MOST_THREADS; thread++) {
        AT(uint32_t, SLOT(thread, ACTIVITY)) = ACTIVITY_GATE;
        AT(uint32_t, SLOT(thread, ROLE)) = thread;
        AT(uint32_t, SLOT(thread, OTHER)) = thread % MOST_THREADS + 1;
    }
    post(1, CALL_STUCK, 0, 0);
}

/* Every width and value on every port of ours. A halt lasts until the next tick, so each follows its wake. */
static void ports(void) {
    for (int round = 0; round < 256; round++) {
        uint16_t sleeper = awkward();
        outw(sleeper, WAKE_PORT);
        outw(sleeper, HALT_PORT);
        for (int port = BELL_PORT; port < BELL_PORT + PORT_COUNT; port++) {
            outb(round, port);
            inb(port);
        }
        outl(next(), BELL_PORT);
        outsb(BELL_PORT, &state, sizeof state);
    }
    outw(next(), HALT_PORT);
}

/* Speaks as the agent, and sends one file that never ends. */
static void endless_file(void) {
    volatile uint64_t *ring = &AT(uint64_t, TO_MONITOR), *words = ring + RING_HEADER_WORDS;
    for (int is_first = 1;; is_first = 0) {
        while (ring[0] != ring[1]) {}
        uint64_t at = ring[0], length = is_first ? 1 : PAYLOAD;
        words[at % RING_WORDS] = (uint64_t)(is_first ? MESSAGE_FILE : MESSAGE_FILE_DATA) << 32 | length;
        words[(at + 1) % RING_WORDS] = S_IFREG | 0644;
        words[(at + 3) % RING_WORDS] = 'f';
        ring[0] = at + 3 + (length + 7) / 8;
        outb(BELL_CHANNEL, BELL_PORT);
    }
}

int main(int argc, char **argv) {
    const struct { const char *name; void (*run)(void); } ways[] = {
        {"noise", noise}, {"nonsense", nonsense}, {"dear-calls", dear_calls}, {"endless-text", endless_text},
        {"long-cycle", long_cycle}, {"ports", ports}, {"endless-file", endless_file},
    };
    const char *place = getenv("IRS_SHARED");
    /* Outside a guest, none of this is ours to touch. */
    if (argc != 3 || !place || strlen(place) < 16 || !strstr(place, "/dev/mem")) return 2;
    char offset[17] = {0};
    memcpy(offset, place, 16);
    region = mmap(NULL, PLAN, PROT_READ | PROT_WRITE, MAP_SHARED, open(place + 16, O_RDWR), strtoll(offset, NULL, 16));
    if (region == MAP_FAILED) return 3;
    state = atoi(argv[2]);

    for (size_t way = 0; way < sizeof ways / sizeof *ways; way++)
        if (!strcmp(argv[1], ways[way].name)) {
            ways[way].run();
            puts("done");
            fflush(stdout);
            outb(BELL_CALL, BELL_PORT);
            for (;;) pause();
        }
    return 2;
}
