// Makes a guest into a KVM host, and then runs a command.
// Usage: rig MODULE... -- PROGRAM [ARG...]
#include <err.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int argc, char **argv) {
    int next = 1;
    for (; next < argc && strcmp(argv[next], "--") != 0; next++) {
        int module = open(argv[next], O_RDONLY | O_CLOEXEC);
        if (module < 0 || syscall(SYS_finit_module, module, "", 0) != 0)
            err(126, "cannot load %s", argv[next]);
    }
    if (next + 1 >= argc)
        errx(126, "no program is named");
    // The outer runtime is not to schedule the inner monitor.
    unsetenv("LD_PRELOAD");
    unsetenv("IRS_SHARED");
    execv(argv[next + 1], argv + next + 1);
    err(126, "cannot run %s", argv[next + 1]);
}
