/* A yardstick for noisy replicas: Heun's rule on Lorenz 96 with additive noise, in one vector of
 * lanes, with the generator of parlss/compiler/llvm/noise.py.
 *
 *     cc -O3 -march=native -ffp-contract=fast noisy_ring.c -o noisy_ring -lm && ./noisy_ring
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define SITES 40
typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef uint64_t Words __attribute__((vector_size(8 * LANES)));

static inline Lanes normal(Words keys, uint64_t count) {
    Words z = keys + count * 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    z ^= z >> 31;
    z = (z & 0x0000FFFF0000FFFF) + (z >> 16 & 0x0000FFFF0000FFFF);
    z = ((z + (z >> 32)) & 0xFFFFFFFF) | 0x4330000000000000; /* the bits of 2^52 + the sum */
    Lanes x = ((Lanes)z - (0x1p52 + 131070)) * (1.7320508075688772 / 65536);
    return x * (0.9490355 + 0.0186415 * x * x);
}

static inline Lanes rate(const Lanes *u, int i) {
    return (u[(i + 1) % SITES] - u[(i + SITES - 2) % SITES]) * u[(i + SITES - 1) % SITES] - u[i] + 8;
}

int main(void) {
    static Lanes u[SITES], guess[SITES], sum[SITES];
    Lanes total = {0};
    Words keys;
    const long steps = 1000000;
    const double h = 0.005, strength = 0.5 * sqrt(h);
    for (int lane = 0; lane < LANES; lane++) {
        keys[lane] = 0x3FF0000000000000 + 123456789 * (uint64_t)lane;
        for (int i = 0; i < SITES; i++) u[i][lane] = sin(i * i);
    }
    clock_t start = clock();
    for (long n = 0; n < steps; n++) {
#pragma GCC unroll 40
        for (int i = 0; i < SITES; i++) {
            Lanes kicked = u[i] + strength * normal(keys, n * SITES + i), first = rate(u, i);
            guess[i] = kicked + h * first;
            sum[i] = kicked + h / 2 * first;
        }
        Lanes now = {0};
#pragma GCC unroll 40
        for (int i = 0; i < SITES; i++) now += u[i] = sum[i] + h / 2 * rate(guess, i);
        total += now;
    }
    double seconds = (double)(clock() - start) / CLOCKS_PER_SEC, mean = 0;
    for (int lane = 0; lane < LANES; lane++) mean += total[lane] / steps / SITES / LANES;
    printf("%.1f ns for a step of one replica; mean %.4f\n", 1e9 * seconds / steps / LANES, mean);
}
