/* Times one imported function of several libraries: ampl_driver NAME ORDER SECONDS LIBRARY...
 * For each library it prints the seconds of a call, and then the results at a few points. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "ampl.h"
#include "common/system.h"
#include "harness/channel.h"

enum { MOST_LIBRARIES = 8, MOST_ARGUMENTS = 4, POINTS = 64, ROUNDS = 199 };

static const char *wanted;
static function *found;
static int n, order;
static double points[POINTS][MOST_ARGUMENTS], gradient[MOST_ARGUMENTS], hessian[MOST_ARGUMENTS * MOST_ARGUMENTS];
static volatile double sink;

static void add(const char *name, function *entry, int kind, int arguments, void *note, host *self)
{
    (void)kind, (void)note, (void)self;
    if (!strcmp(name, wanted))
        found = entry, n = arguments;
}

/* Every call has a new point, and its results are read, as a solver's would be. */
static double run(function *entry, long calls)
{
    static const int kinds[MOST_ARGUMENTS] = {0, 1, 2, 3};
    call c = {.count = n, .numbers = n, .kinds = kinds};
    c.gradient = order > 0 ? gradient : NULL;
    c.hessian = order > 1 ? hessian : NULL;
    int slopes = order > 0 ? n : 0, curvatures = order > 1 ? n * (n + 1) / 2 : 0;
    double value = 0;
    for (long k = 0; k < calls; k++) {
        c.x = points[k % POINTS];
        c.error = NULL;
        sink = value = entry(&c);
        if (c.error) {
            fprintf(stderr, "%s\n", c.error);
            exit(1);
        }
        for (int i = 0; i < slopes; i++)
            sink = gradient[i];
        for (int i = 0; i < curvatures; i++)
            sink = hessian[i];
    }
    return value;
}

static double timed(function *entry, long calls)
{
    double start = gf_clock();
    run(entry, calls);
    return gf_clock() - start;
}

int main(int count, char **words)
{
    int libraries = count - 4;
    if (libraries < 1 || libraries > MOST_LIBRARIES)
        return 2;
    wanted = words[1], order = atoi(words[2]);
    for (int k = 0; k < POINTS * MOST_ARGUMENTS; k++)
        points[k / MOST_ARGUMENTS][k % MOST_ARGUMENTS] = 0.2 + 0.7 * (k * 37 % 101) / 101;

    function *entries[MOST_LIBRARIES];
    long calls[MOST_LIBRARIES];
    double best[MOST_LIBRARIES];
    for (int k = 0; k < libraries; k++) {
        char error[1024] = "it lacks the function";
        void *library = library_open(words[4 + k], error, sizeof error);
        library_function add_all = library ? library_find(library, "funcadd_ASL") : NULL;
        found = NULL;
        if (add_all)
            ((void (*)(host *))add_all)(&(host){NULL, add});
        if (!(entries[k] = found) || n > MOST_ARGUMENTS) {
            fprintf(stderr, "%s: %s\n", words[4 + k], error);
            return 1;
        }
        run(found, POINTS);
        for (calls[k] = POINTS; (best[k] = timed(found, calls[k])) < atof(words[3]) / 2;)
            calls[k] *= 2;
    }
    for (int round = 0; round < ROUNDS; round++)
        for (int k = 0; k < libraries; k++) {
            double seconds = timed(entries[k], calls[k]);
            best[k] = seconds < best[k] ? seconds : best[k];
        }
    for (int k = 0; k < libraries; k++) {
        printf("%.17g", best[k] / (double)calls[k]);
        for (int last = 1; last <= 8; last++) {
            printf(" %.17g", run(entries[k], last));
            for (int i = 0; order > 0 && i < n; i++)
                printf(" %.17g", gradient[i]);
            for (int i = 0; order > 1 && i < n * (n + 1) / 2; i++)
                printf(" %.17g", hessian[i]);
        }
        printf("\n");
    }
    return 0;
}
