/* thesis SECONDS [PROGRAM ROUNDS TRACE]...
 *
 * For each triple: one logged run, then plain and marked runs by turns. They warm up until half of SECONDS has
 * passed, and are then timed for about SECONDS.
 * Prints "cells N", and for each a line of: the plain and the marked median in seconds, the number of runs
 * with marks, the events of the logged run, and the threads of its first events in the order they ran. */
#define _GNU_SOURCE
#include <irs.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

#include "programs.h"
#include "timing.h"

enum { MOST_THREADS = 16, MOST_LOGGED = 4096, MOST_RUNS = 201 };
/* The timed runs of each kind create no more threads than this in a cell, since a process may have only so many. */
enum { THREADS_IN_CELL = 400 };

static struct { _Alignas(64) long events; } counts[MOST_THREADS + 1];
static atomic_int next_ticket;
static char order[MOST_LOGGED];

void log_event(int id) {
    counts[id].events++;
    int ticket = next_ticket < MOST_LOGGED ? next_ticket++ : MOST_LOGGED;
    if (ticket < MOST_LOGGED) order[ticket] = id;
}

static _Noreturn void fail(const char *name, const char *why) {
    fprintf(stderr, "%s: %s\n", name, why);
    exit(1);
}

static double time_run(const struct program *program, int rounds) {
    double start = seconds_now();
    if (!program->run(rounds)) fail(program->name, "wrong result");
    return seconds_now() - start;
}

static void follow(const char *path) {
    char *text = NULL;
    size_t size = 0;
    FILE *file = fopen(path, "r");
    if (!file || getdelim(&text, &size, '\0', file) < 0) fail(path, "cannot read it");
    initialize_trace(text);
    free(text), fclose(file);
}

static void measure(int index, int rounds, double seconds) {
    int most = THREADS_IN_CELL / plain[index].threads, warm_ups = 0;
    if (most > MOST_RUNS) most = MOST_RUNS;
    double end = seconds_now() + seconds / 2;
    memset(counts, 0, sizeof counts), next_ticket = 0;
    time_run(&logged[index], rounds);
    time_run(&plain[index], rounds);
    for (; warm_ups < most / 2 && seconds_now() < end; warm_ups++) {
        reset_clock();
        time_run(&marked[index], rounds);
        time_run(&plain[index], rounds);
    }

    double without[MOST_RUNS], with[MOST_RUNS], spent_plain = 0;
    int runs = 0;
    end = seconds_now() + seconds;
    do {
        spent_plain += without[runs] = time_run(&plain[index], rounds);
        reset_clock();
        with[runs] = time_run(&marked[index], rounds);
    } while (++runs < most && seconds_now() < end);
    /* A slow gate leaves time for few plain runs. */
    int plain_runs = runs;
    while (plain_runs < most && spent_plain < seconds / 4)
        spent_plain += without[plain_runs++] = time_run(&plain[index], rounds);

    long events = 0;
    for (int id = 1; id <= MOST_THREADS; id++) events += counts[id].events;
    printf("%.9f %.9f %d %ld", median(without, plain_runs), median(with, runs), 1 + warm_ups + runs, events);
    for (int ticket = 0; ticket < next_ticket && ticket < MOST_LOGGED; ticket++) printf(" %d", order[ticket]);
    printf("\n");
}

int main(int argc, char **argv) {
    /* Writing would wake the agent while the next cell is being timed. */
    static char output[1 << 20];
    setvbuf(stdout, output, _IOFBF, sizeof output);
    printf("cells %d\n", (argc - 2) / 3);
    for (char **cell = argv + 2; cell + 3 <= argv + argc; cell += 3) {
        int index = 0;
        while (strcmp(plain[index].name, cell[0]) != 0) {
            if (++index == PROGRAMS) fail(cell[0], "no such program");
        }
        follow(cell[2]);
        measure(index, atoi(cell[1]), atof(argv[1]));
    }
}
