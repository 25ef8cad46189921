/* A Van der Pol oscillator. It reads x and v from start.txt, runs for the time that its argument
 * gives, and writes them to end.txt. */
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    double x, v;
    FILE *start = fopen("start.txt", "r");
    if (argc != 2 || !start || fscanf(start, "%lf %lf", &x, &v) != 2) {
        fputs("usage: oscillator DURATION, with x and v in start.txt\n", stderr);
        return 1;
    }
    double step = atof(argv[1]) / 1000;
    for (int n = 0; n < 1000; n++) {
        v += step * ((1 - x * x) * v - x);
        x += step * v;
    }
    FILE *end = fopen("end.txt", "w");
    return !end || fprintf(end, "%.17g %.17g\n", x, v) < 0 || fclose(end);
}
