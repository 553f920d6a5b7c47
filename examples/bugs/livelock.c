/* Livelock: two threads raise their flags, and each spins until the other's is down. */
#include "bug.h"

static atomic_bool wants[2];
static atomic_int arrivals, yielder;

static void *enter(void *unused) {
    int me = arrivals++;
    wants[me] = true;
    if (fixed) yielder = me;
    while (wants[1 - me] && (!fixed || yielder == me)) {}
    wants[me] = false;
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(2, enter, NULL, NULL);
}
