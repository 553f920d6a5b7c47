/* Threads scramble a shared table with no locks. The signature depends on every race.
 * Arguments: threads and rounds. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

enum { CELLS = 64, MOST_THREADS = 64 };

static volatile unsigned table[CELLS];
static volatile int started[MOST_THREADS];
static unsigned signatures[MOST_THREADS];
static int threads, rounds;

static unsigned mix(unsigned a, unsigned b) { return (a ^ b >> 13) * 2654435761u + b; }

static void *scramble(void *argument) {
    long self = (long)argument;
    started[self] = 1;
    for (int other = 0; other < threads; other++)
        while (!started[other]) {}
    unsigned signature = self;
    for (int round = 0; round < rounds; round++) {
        signature = mix(signature, table[signature % CELLS]);
        table[signature / CELLS % CELLS] = signature;
    }
    signatures[self] = signature;
    return NULL;
}

int main(int argc, char **argv) {
    threads = argc > 1 ? atoi(argv[1]) : 4;
    rounds = argc > 2 ? atoi(argv[2]) : 5000;
    pthread_t handles[MOST_THREADS];
    for (long index = 0; index < threads; index++) pthread_create(&handles[index], NULL, scramble, (void *)index);
    unsigned signature = 0;
    for (int index = 0; index < threads; index++) {
        pthread_join(handles[index], NULL);
        signature = mix(signature, signatures[index]);
    }
    printf("%08x\n", signature);
}
