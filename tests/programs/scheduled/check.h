/* For programs that are a list of named cases. With no argument, all run. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition), exit(1)))

struct named_case { const char *name; void (*run)(void); };
#define CASE(name) {#name, name}
#define MAIN(...)                                                                  \
    int main(int argc, char **argv) {                                              \
        const struct named_case cases[] = {__VA_ARGS__};                           \
        for (size_t index = 0; index < sizeof cases / sizeof *cases; index++)      \
            if (argc < 2 || !strcmp(argv[1], cases[index].name)) {                 \
                cases[index].run();                                                \
                printf("%s done\n", cases[index].name);                            \
            }                                                                      \
    }

static inline pthread_t spawn(void *(*run)(void *), long argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run, (void *)argument) == 0);
    return thread;
}

static inline long join(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return (long)result;
}

/* Runs threads 0 to count - 1, and adds up their results. */
static inline long together(int count, void *(*run)(void *)) {
    pthread_t threads[count];
    long sum = 0;
    for (int index = 0; index < count; index++) threads[index] = spawn(run, index);
    for (int index = 0; index < count; index++) sum += join(threads[index]);
    return sum;
}

static inline struct timespec in_seconds(clockid_t clock, long seconds) {
    struct timespec time;
    clock_gettime(clock, &time);
    time.tv_sec += seconds;
    return time;
}
