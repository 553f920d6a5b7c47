/* habits MODE: things that a search must cope with. */
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static atomic_int counter;
static int plain;

static void *count(void *unused) {
    counter++;
    return unused;
}

static void *race(void *unused) {
    plain = 1;
    return unused;
}

static void expect_line(FILE *file, const char *expected) {
    char line[32];
    assert(file && fgets(line, sizeof line, file) && strcmp(line, expected) == 0);
}

/* Fails if an earlier execution has left any trace. */
static void make_a_mess(void) {
    assert(counter == 0);
    expect_line(stdin, "input\n");
    expect_line(fopen("changed", "r"), "as it was\n");
    expect_line(fopen("removed", "r"), "as it was\n");
    fputs("as it is!\n", fopen("changed", "w"));
    assert(unlink("removed") == 0 && mkdir("/tmp/made", 0700) == 0 && fopen("/tmp/made/file", "wx"));
}

int main(int argc, char **argv) {
    assert(argc == 2);
    if (strcmp(argv[1], "mess") == 0) make_a_mess();
    /* Each execution is a new process, and the ids of processes and threads count up. */
    if (strcmp(argv[1], "fickle") == 0) for (int round = getpid() % 64; round > 0; round--) counter++;
    pthread_t threads[3];
    for (int index = 0; index < 3; index++) pthread_create(&threads[index], NULL, strcmp(argv[1], "race") ? count : race, NULL);
    for (int index = 0; index < 3; index++) pthread_join(threads[index], NULL);
    return plain > 1;
}
