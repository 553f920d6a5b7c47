/* long_work spin|compute: a thread gives no event for seconds, while main waits for a turn. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

static volatile int released;

static void *spin(void *unused)
{
    while (!released) {}
    return unused;
}

static void *compute(void *unused)
{
    unsigned long state = 1;
    for (struct rusage usage = {0}; usage.ru_utime.tv_sec < 6; getrusage(RUSAGE_THREAD, &usage))
        for (int i = 0; i < 10000000; i++) state = state * 6364136223846793005 + 1;
    return (void *)state;
}

int main(int argc, char **argv)
{
    pthread_t thread;
    pthread_create(&thread, NULL, strcmp(argv[1], "spin") ? compute : spin, NULL);
    puts("released");
    released = 1;
    pthread_join(thread, NULL);
}
