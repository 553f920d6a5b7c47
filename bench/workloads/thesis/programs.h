/* The four examples, each as a function that runs its threads for so many rounds and judges the result. */
#include <pthread.h>
#include <stdbool.h>

struct program {
    const char *name;
    int threads;
    bool (*run)(int rounds);
};

enum { PROGRAMS = 4 };

/* Without marks and on libc's own threads; with marks; and with each event logged. */
extern const struct program plain[PROGRAMS], marked[PROGRAMS], logged[PROGRAMS];

extern int (*libc_create)(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);
extern int (*libc_join)(pthread_t, void **);
void log_event(int id);
