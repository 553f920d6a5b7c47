/* ABA: a lock-free stack's top goes away and comes back during a pop. The fix counts the changes. */
#include "bug.h"

enum { NODE = 0xff, VERSION = 0x100 };

static atomic_int top = 1, next[5] = {0, 2, 3, 4, 0};
static atomic_bool is_taken[5];

static int with_node(int old, int node) {
    return fixed ? (old & ~NODE) + VERSION + node : node;
}

static int pop(void) {
    int old = top;
    while (!atomic_compare_exchange_strong(&top, &old, with_node(old, next[old & NODE]))) {}
    assert(!atomic_exchange(&is_taken[old & NODE], true));
    return old & NODE;
}

static void push(int node) {
    is_taken[node] = false;
    int old = top;
    do next[node] = old & NODE;
    while (!atomic_compare_exchange_strong(&top, &old, with_node(old, node)));
}

static void *take_one(void *unused) {
    pop();
    return unused;
}

static void *take_two_and_return_one(void *unused) {
    int first = pop();
    pop();
    push(first);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(1, take_one, take_two_and_return_one, NULL);
    pop();
}
