/* Preloaded in front of the OpenBLAS of NumPy's wheels. It reports products of two transposed matrices. */
#include <stdint.h>

enum { PLAIN = 111 };

typedef void product(int, int, int, int64_t, int64_t, int64_t, float, const float *, int64_t, const float *,
                     int64_t, float, float *, int64_t);

product *original;
void (*report)(void);

void scipy_cblas_sgemm64_(int order, int left, int right, int64_t m, int64_t n, int64_t k, float alpha,
                          const float *a, int64_t lda, const float *b, int64_t ldb, float beta, float *c,
                          int64_t ldc) {
    if (left != PLAIN && right != PLAIN) report();
    original(order, left, right, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc);
}
