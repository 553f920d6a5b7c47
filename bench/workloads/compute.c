/* Arithmetic and cached memory, with no system call. Prints its result, then the seconds that it took. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define SLOTS 1024

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    uint64_t rounds = strtoull(argv[1], NULL, 10), state = 1, sum = 0;
    /* Volatile keeps the loop between the two readings of the clock. */
    volatile uint64_t table[SLOTS] = {0};

    double start = now();
    for (uint64_t round = 0; round < rounds; round++) {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        table[state % SLOTS] += state;
    }
    double seconds = now() - start;

    for (int slot = 0; slot < SLOTS; slot++) sum = sum * 31 + table[slot];
    printf("%016llx\n%.9f\n", (unsigned long long)sum, seconds);
    return 0;
}
