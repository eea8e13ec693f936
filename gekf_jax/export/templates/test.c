/* Replays vectors.h. Each call begins from the filter that JAX had, and must end where JAX did. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "gekf.h"

typedef struct {
    const char *name;
    int which;
    gekf_status status;
    int inputs;
    int outputs;
    const double *numbers; /* the inputs, the filter after the call, and the outputs */
    const double *tolerance; /* of the outputs */
} vector;

static int all_nan(const double *numbers, int count)
{
    for (int k = 0; k < count; k++) {
        if (!isnan(numbers[k])) return 0;
    }
    return 1;
}

#include "vectors.h"

/* Up to its covariance, a filter is a row of doubles. */
#define HEAD (FILTER_NUMBERS - COVARIANCE_NUMBERS)

static int failures;

static void require(int holds, const char *name, const char *what)
{
    if (holds) return;
    printf("FAILED: %s %s\n", name, what);
    failures++;
}

static void compare(const vector *v, const char *part, int index, double found, double wanted,
                    double tolerance)
{
    if (found == wanted || (isnan(found) && isnan(wanted))) return;
    if (fabs(found - wanted) <= tolerance) return;
    printf("FAILED: vector %d, %s, %s[%d] is %.17g, not %.17g\n", (int)(v - vectors), v->name, part,
           index, found, wanted);
    failures++;
}

static void compare_filter(const vector *v, const gekf_filter *filter, const gekf_filter *before)
{
    static double head[HEAD];
    static double sigma[COVARIANCE_NUMBERS];
    const double *wanted = v->numbers + v->inputs;
    memcpy(head, filter, sizeof head);
    for (int k = 0; k < HEAD; k++) {
        compare(v, "filter", k, head[k], wanted[k], filter_tolerance[k]);
    }
    /* An entry is rounded as the sigmas of its row and column are, before or after the call. */
    int size = 0;
    while (size * (size + 1) / 2 < COVARIANCE_NUMBERS) size++;
    for (int row = 0, k = 0; row < size; k += size - row, row++) {
        sigma[row] = sqrt(fmax(wanted[HEAD + k], before->covariance[k]));
    }
    for (int row = 0, k = 0; row < size; row++) {
        for (int column = row; column < size; column++, k++) {
            double tolerance = SHARE * sigma[row] * sigma[column];
            compare(v, "covariance", k, filter->covariance[k], wanted[HEAD + k], tolerance);
        }
    }
}

static void replay(const vector *v, gekf_filter *filter)
{
    static gekf_filter before;
    static double output[MOST_OUTPUTS];
    const double *wanted = v->numbers + v->inputs;
    memcpy(&before, filter, sizeof before);
    gekf_status status = call(v->which, filter, v->numbers, output);
    compare(v, "status", 0, status, v->status, 0);
    if (status < 0) {
        require(!memcmp(&before, filter, sizeof before), v->name, "failed and changed the filter");
        return;
    }
    compare_filter(v, filter, &before);
    for (int k = 0; k < v->outputs; k++) {
        compare(v, "output", k, output[k], wanted[FILTER_NUMBERS + k], v->tolerance[k]);
    }
    memcpy(filter, wanted, HEAD * sizeof(double));
    for (int k = 0; k < COVARIANCE_NUMBERS; k++) filter->covariance[k] = wanted[HEAD + k];
}

/* What has no counterpart in JAX. */
static void check_misuse(gekf_filter *filter)
{
    gekf_solution solution;
    gekf_settings settings;
    gekf_initial initial;
    const double nan = NAN;
    const double *first = vectors[0].numbers;
    require(gekf_default_initial(&initial) == GEKF_OK, "gekf_default_initial", "failed");
    require(gekf_default_settings(&settings) == GEKF_OK, "gekf_default_settings", "failed");
    require(!memcmp(&settings, first, sizeof settings), "gekf_default_settings", "differs");
    require(gekf_estimate(NULL, &solution) == GEKF_NULL_POINTER, "gekf_estimate", "took NULL");
    require(gekf_estimate(filter, &solution) == GEKF_NOT_STARTED, "gekf_estimate", "needs no start");
    memcpy(&settings, &nan, sizeof nan);
    require(gekf_start(filter, &settings, &initial) == GEKF_BAD_SETTING, "gekf_start", "took NaN");
}

int main(void)
{
    static gekf_filter filter;
    const int count = (int)(sizeof vectors / sizeof vectors[0]);
    int rejected = 0;
    (void)all_nan;
    check_misuse(&filter);
    for (int k = 0; k < count; k++) {
        replay(&vectors[k], &filter);
        rejected += vectors[k].status == GEKF_REJECTED;
    }
    if (failures) {
        printf("%d checks failed.\n", failures);
        return 1;
    }
    printf("All %d vectors match JAX; the gate rejects %d of them.\n", count, rejected);
    return 0;
}
