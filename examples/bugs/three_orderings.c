/* Three orderings: a reader's two looks must each fall between two particular writes. */
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static atomic_int phase;

static void *advance(void *unused) {
    lock_if(fixed, &mutex);
    for (int next = 1; next <= 6; next++) phase = next;
    unlock_if(fixed, &mutex);
    return unused;
}

static void *watch(void *unused) {
    lock_if(fixed, &mutex);
    int before = phase, after = phase;
    unlock_if(fixed, &mutex);
    assert(!(before == 2 && after == 4));
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(1, advance, watch, NULL);
}
