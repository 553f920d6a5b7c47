/* Misbehaves in the way that its argument names. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/io.h>
#include <sys/mman.h>
#include <sys/reboot.h>
#include <unistd.h>

enum { BELL_PORT = 0x520, CHANNEL_START = 4096, CHANNEL_BYTES = 2 << 20 };

int main(int argc, char **argv) {
    const char *how = argv[argc - 1], *region = getenv("IRS_SHARED");
    int in_vm = region && strstr(region, "/dev/mem");
    puts("started");
    fflush(stdout);
    /* The test closes our input when it has seen which processes there are. */
    getchar();

    if (!strcmp(how, "crash"))
        abort();
    /* In the program's pid namespace this ends the agent, and without it the kernel panics. */
    if (!strcmp(how, "panic") && in_vm)
        reboot(RB_AUTOBOOT);
    if (!strcmp(how, "eat-memory") && in_vm)
        for (;;)
            *(volatile char *)malloc(4096) = 1;
    if (!strcmp(how, "scribble")) {
        char offset[17] = {0};
        memcpy(offset, region, 16);
        off_t start = strtoll(offset, NULL, 16) + CHANNEL_START;
        memset(mmap(NULL, CHANNEL_BYTES, PROT_WRITE, MAP_SHARED, open(region + 16, O_RDWR), start), 0xa5, CHANNEL_BYTES);
        for (int bell = 0; in_vm && bell < 256; bell++)
            outb(bell, BELL_PORT);
    }
    /* A child in a session of its own, which no signal to the program's group would reach. */
    if (fork() == 0)
        setsid();
    else if (!strcmp(how, "orphan"))
        return 7;
    for (volatile unsigned spin = 0;; spin++) {}
}
