/* Starts a server, talks to it on the loopback over several connections, and prints what it says.
 *
 * Arguments: the protocol (`memcached`, `redis` or `http`), rounds, and the server's command. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PORT = 7000, CONNECTIONS = 4 };

static FILE *open_connection(pid_t server) {
    struct sockaddr_in address = {AF_INET, htons(PORT), {htonl(INADDR_LOOPBACK)}, {0}};
    while (waitpid(server, NULL, WNOHANG) == 0) {
        int fd = socket(AF_INET, SOCK_STREAM, 0);
        if (connect(fd, (struct sockaddr *)&address, sizeof address) == 0) return fdopen(fd, "r");
        close(fd);
        usleep(10000);
    }
    fputs("the server has ended\n", stderr);
    exit(1);
}

/* Prints lines up to one that starts with `last`. The date depends on how long the server has waited. */
static void print_reply(FILE *connection, const char *last) {
    char line[256];
    do {
        if (!fgets(line, sizeof line, connection)) fputs("the server hung up\n", stderr), exit(1);
        if (strncmp(line, "Date:", 5)) fputs(line, stdout);
    } while (strncmp(line, last, strlen(last)));
    fflush(stdout);
}

int main(int argc, char **argv) {
    if (argc < 4) return 2;
    const char *protocol = argv[1], *request = "GET /%d/%d HTTP/1.1\r\nHost: guest\r\n\r\n", *last = "page";
    if (!strcmp(protocol, "memcached")) request = "set k%1$d 0 0 4\r\n%2$04d\r\nget k%1$d\r\n", last = "END";
    if (!strcmp(protocol, "redis")) request = "INCRBY k%d %d\r\n", last = ":";
    pid_t server = fork();
    if (server == 0) execv(argv[3], argv + 3), perror(argv[3]), _exit(1);

    FILE *connections[CONNECTIONS];
    for (int index = 0; index < CONNECTIONS; index++) connections[index] = open_connection(server);
    for (int round = 0; round < atoi(argv[2]); round++) {
        for (int index = 0; index < CONNECTIONS; index++) dprintf(fileno(connections[index]), request, index, round);
        for (int index = 0; index < CONNECTIONS; index++) print_reply(connections[index], last);
    }
    /* A handler would run at a different moment in each replica. */
    kill(server, SIGKILL);
    int status;
    waitpid(server, &status, 0);
    printf("the server ended with status %d\n", status);
}
