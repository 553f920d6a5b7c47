/* Order: the flag that a thread spins on is raised before the answer is there. */
#include "bug.h"

static atomic_bool ready;
static int answer;

static void *produce(void *unused) {
    if (!fixed) ready = true;
    answer = 42;
    ready = true;
    return unused;
}

static void *consume(void *unused) {
    while (!ready) {}
    assert(answer == 42);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(1, produce, consume, NULL);
}
