/* classes lastzero|indexer|readers SIZE
 *
 * Programs whose numbers of classes of schedule are published (Abdulla et al., POPL 2014). */
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { SLOTS = 128 };

static atomic_int cells[SLOTS];
static int size;

static void *lastzero(void *argument) {
    intptr_t id = (intptr_t)argument;
    if (id == 0) {
        for (int index = size; cells[index] != 0;) index--;
    } else {
        cells[id] = cells[id - 1] + 1;
    }
    return NULL;
}

static void *indexer(void *argument) {
    for (int round = 1; round <= 4; round++) {
        int value = 11 * round + (intptr_t)argument;
        for (int slot = 7 * value % SLOTS; !__sync_bool_compare_and_swap((int *)&cells[slot], 0, value);) {
            slot = (slot + 1) % SLOTS;
        }
    }
    return NULL;
}

static void *readers(void *argument) {
    if (argument == NULL) cells[0] = 1;
    return argument ? (void *)(intptr_t)cells[0] : NULL;
}

int main(int argc, char **argv) {
    if (argc != 3 || (size = atoi(argv[2])) < 1 || size > 32) return 2;
    void *(*body)(void *) = !strcmp(argv[1], "lastzero") ? lastzero : !strcmp(argv[1], "indexer") ? indexer : readers;
    intptr_t count = size + (body != indexer);
    pthread_t threads[33];
    for (intptr_t id = 0; id < count; id++) pthread_create(&threads[id], NULL, body, (void *)id);
    for (intptr_t id = 0; id < count; id++) pthread_join(threads[id], NULL);
    return 0;
}
