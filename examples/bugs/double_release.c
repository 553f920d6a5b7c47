/* A reference count is lowered and then read again, so two threads can both see zero. */
#include "bug.h"

static atomic_int references = 3, destructions;

static void *release(void *unused) {
    int left = --references;
    if ((fixed ? left : references) == 0) destructions++;
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(3, release, NULL, NULL);
    assert(destructions == 1);
}
