/* The 2RC cell with hysteresis, written for speed by hand. Tables share their searches, each search starts from
 * the interval that the last one found, and the widths' reciprocals are worked out beforehand. */
#include <math.h>

typedef struct { int index; double weight; } Place;

static inline void find(Place *place, const double *grid, const double *per_width, int count, double z)
{
    int k = place->index;
    while (k > 0 && z < grid[k]) k--;
    while (k < count - 2 && z >= grid[k + 1]) k++;
    double weight = (z - grid[k]) * per_width[k];
    place->index = k;
    place->weight = weight < 0 ? 0 : weight > 1 ? 1 : weight;
}

static inline double at(const double *table, Place place)
{
    return table[place.index] + place.weight * (table[place.index + 1] - table[place.index]);
}

/* `fine` holds rows of breakpoints, 1 / width, OCV and M; `coarse` of breakpoints, 1 / width, R0, R1, R2, tau1, tau2. */
void simulate(int rows, const double *restrict time, const double *restrict current, double z, double capacity,
              double gamma, int m, const double *restrict fine, int n, const double *restrict coarse,
              double *restrict voltage, double *restrict soc)
{
    const double per_coulomb = 1 / (3600 * capacity);
    double i1 = 0, i2 = 0, h = 0, before = time[0];
    Place f = {0, 0}, c = {0, 0};
    find(&c, coarse, coarse + n, n, z);
    for (int k = 0; k < rows; k++) {
        const double i = current[k], dt = time[k] - before, drawn = i * dt * per_coulomb;
        const double toward = (i < 0) - (i > 0);
        before = time[k];
        i1 = i + exp(-dt / at(coarse + 5 * n, c)) * (i1 - i);
        i2 = i + exp(-dt / at(coarse + 6 * n, c)) * (i2 - i);
        h = toward + exp(-gamma * fabs(drawn)) * (h - toward);
        z -= drawn;
        find(&f, fine, fine + m, m, z);
        find(&c, coarse, coarse + n, n, z);
        voltage[k] = at(fine + 2 * m, f) + at(fine + 3 * m, f) * h
            - at(coarse + 2 * n, c) * i - at(coarse + 3 * n, c) * i1 - at(coarse + 4 * n, c) * i2;
        soc[k] = z;
    }
}
