/* accesses MILLIONS: one thread that makes so many million loads and stores, half of each.
 * Prints a checksum, and then the seconds that they took. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static volatile unsigned cells[1024];

int main(int argc, char **argv) {
    long pairs = argc > 1 ? atol(argv[1]) * 500000 : 0;
    struct timespec start, end;
    for (int cell = 0; cell < 1024; cell++) cells[cell] = cell;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (long pair = 0; pair < pairs; pair++) cells[pair & 1023] = cells[(pair + 512) & 1023] + 1;
    clock_gettime(CLOCK_MONOTONIC, &end);
    printf("%u\n%.9f\n", cells[0], end.tv_sec - start.tv_sec + (end.tv_nsec - start.tv_nsec) / 1e9);
}
