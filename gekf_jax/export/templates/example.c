/* From power-on to navigation: level at rest, and find the heading once the vehicle moves.
 *
 * Each of a few filters starts at another heading. The fixes soon make one of them much likelier
 * than the rest, and only that one is kept. Replace read_imu and read_fix by your own drivers.
 */
#include <math.h>
#include <stdio.h>

#include "gekf.h"

#define PI 3.14159265358979323846
#define RATE 100 /* of the IMU, Hz */
#define DT (1.0 / RATE)
#define HEADINGS 8
/* A filter is kept alone once it is e^20 times as likely as any that disagrees with it. */
#define LEAD 20.0

/* A simulated level vehicle. It waits for 10 s, and then drives straight, now faster, now slower. */
#define TRUE_YAW (110 * PI / 180)
#define LATITUDE (PI / 4)

static double phase(double time) { return time < 10 ? 0 : 0.5 * (time - 10); }

static gekf_imu read_imu(double time)
{
    const double earth = 7.292115e-5 * cos(LATITUDE); /* as much north as up, at 45 degrees */
    const double speed = 4 * (1 - cos(phase(time)));
    gekf_imu imu = {{0, 0, 0}, {0, 0, 0}, {0, 0, 0, 0, 0, 0}, 0};
    imu.gyro[0] = earth * cos(TRUE_YAW);
    imu.gyro[1] = -earth * sin(TRUE_YAW) - speed / 6.38e6;
    imu.gyro[2] = -earth;
    imu.accel[0] = 2 * sin(phase(time));
    imu.accel[1] = 2 * imu.gyro[2] * speed;
    imu.accel[2] = -9.8062 - 2 * imu.gyro[1] * speed;
    return imu;
}

static void read_fix(double time, double geodetic[3])
{
    const double distance = 8 * (phase(time) - sin(phase(time)));
    geodetic[0] = LATITUDE + distance * cos(TRUE_YAW) / 6367382;
    geodetic[1] = distance * sin(TRUE_YAW) / (6388838 * cos(LATITUDE));
    geodetic[2] = 0;
}

/* At rest the accelerometer reads gravity alone, which gives the roll and the pitch. */
static void level(int samples, double roll_pitch_yaw[3])
{
    double sum[3] = {0, 0, 0};
    for (int k = 0; k < samples; k++) {
        const gekf_imu imu = read_imu(k * DT);
        for (int axis = 0; axis < 3; axis++) sum[axis] += imu.accel[axis];
    }
    roll_pitch_yaw[0] = atan2(-sum[1], -sum[2]);
    roll_pitch_yaw[1] = atan2(sum[0], hypot(sum[1], sum[2]));
}

static int likeliest(const gekf_filter *filters, int count)
{
    int best = 0;
    for (int k = 1; k < count; k++) {
        if (filters[k].log_likelihood > filters[best].log_likelihood) best = k;
    }
    return best;
}

/* Whether every filter has either come round to the best one's heading, or fallen far behind. */
static int is_decided(const gekf_filter *filters, int count, int best)
{
    gekf_solution leader, other;
    if (gekf_estimate(&filters[best], &leader) < 0) return 0;
    for (int k = 0; k < count; k++) {
        if (gekf_estimate(&filters[k], &other) < 0) continue;
        const double apart = remainder(other.roll_pitch_yaw[2] - leader.roll_pitch_yaw[2], 2 * PI);
        const double behind = filters[best].log_likelihood - filters[k].log_likelihood;
        if (fabs(apart) > PI / HEADINGS && behind < LEAD) return 0;
    }
    return 1;
}

int main(void)
{
    static gekf_filter filters[HEADINGS];
    const int first = 5 * RATE;
    int count = HEADINGS;

    gekf_initial initial;
    gekf_default_initial(&initial);
    level(first, initial.roll_pitch_yaw);
    read_fix(first * DT, initial.geodetic);
    for (int axis = 0; axis < 3; axis++) initial.velocity[axis] = 0;
    initial.attitude_sigma[2] = PI / HEADINGS;
    for (int k = 0; k < count; k++) {
        initial.roll_pitch_yaw[2] = 2 * PI * k / HEADINGS;
        if (gekf_start(&filters[k], NULL, &initial) < 0) return 1;
    }

    for (int step = first + 1; step <= 70 * RATE; step++) {
        const double time = step * DT;
        const gekf_imu imu = read_imu(time - DT / 2);
        for (int k = 0; k < count; k++) {
            if (gekf_predict(&filters[k], &imu, DT) < 0) return 1;
        }
        if (step % (RATE / 5) != 0) continue;

        double fix[3];
        const double sigma[3] = {1, 1, 2};
        read_fix(time, fix);
        for (int k = 0; k < count; k++) {
            if (gekf_update_gnss_position(&filters[k], fix, sigma, 0, NULL, NULL) < 0) return 1;
        }
        const int best = likeliest(filters, count);
        if (count > 1 && is_decided(filters, count, best)) {
            printf("The heading is found after %.1f s.\n", time);
            filters[0] = filters[best];
            count = 1;
        }
    }

    gekf_solution solution;
    if (count > 1 || gekf_estimate(&filters[0], &solution) < 0) return 1;
    printf("The yaw is %.1f +- %.1f degrees. It is truly %.1f.\n",
           solution.roll_pitch_yaw[2] * 180 / PI, solution.heading_sigma * 180 / PI,
           TRUE_YAW * 180 / PI);
    return 0;
}
