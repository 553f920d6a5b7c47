/* Starts one thread after another, without end. */
#include "check.h"

static void *nothing(void *argument) { return argument; }

int main(void) {
    for (;;) join(spawn(nothing, 0));
}
