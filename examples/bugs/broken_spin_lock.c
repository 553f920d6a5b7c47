/* A spin lock tests and sets in two steps. */
#include "bug.h"

static atomic_bool is_held;
static atomic_int inside;

static void *enter(void *unused) {
    do
        while (is_held) {}
    while (atomic_exchange(&is_held, true) && fixed);
    assert(inside++ == 0);
    inside--;
    is_held = false;
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(2, enter, NULL, NULL);
}
