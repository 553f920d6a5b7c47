/* The four examples, each as a function that runs its threads for so many rounds and judges the result. */
#include <stdbool.h>

struct program {
    const char *name;
    int threads;
    bool (*run)(int rounds);
};

enum { PROGRAMS = 4 };

/* Without marks; with marks; and with each event logged. */
extern const struct program plain[PROGRAMS], marked[PROGRAMS], logged[PROGRAMS];

void log_event(int id);
