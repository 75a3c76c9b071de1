/* Sorting with NumPy's vectorised routines. They are called as C functions, so the GIL is neither needed nor
 * released. */
#pragma once

#include <numpy/arrayobject.h>

#include "centroid.h"

/* Both are set once by find_sorts, and only read after that. If NumPy has none, qsort stands in. */
static PyArray_SortFunc *numpy_sort;
static PyArray_ArgSortFunc *numpy_argsort;

/* Call this once, with the GIL, after import_array. */
static void find_sorts(void) {
    PyArray_Descr *float64 = PyArray_DescrFromType(NPY_DOUBLE);
    numpy_sort = PyDataType_GetArrFuncs(float64)->sort[NPY_QUICKSORT];
    numpy_argsort = PyDataType_GetArrFuncs(float64)->argsort[NPY_QUICKSORT];
    Py_DECREF(float64);
}

/* This also orders samples, whose first member is the value. */
static int compare_values(const void *a, const void *b) {
    double x = *(const double *)a, y = *(const double *)b;
    return (x > y) - (x < y);
}

/* For a handful of values, an insertion sort is done before NumPy's has set up its vectors. */
#define MAX_INSERTION_SORT 8

static void sort_values(double *values, size_t size) {
    if (size <= MAX_INSERTION_SORT) {
        for (size_t i = 1; i < size; i++) {
            double x = values[i];
            size_t j = i;
            for (; j && values[j - 1] > x; j--) values[j] = values[j - 1];
            values[j] = x;
        }
    } else if (!numpy_sort || numpy_sort(values, (npy_intp)size, NULL) < 0) {
        qsort(values, size, sizeof *values, compare_values);
    }
}

/* Returns whether the values were in order or in reverse order. If so, they now ascend. */
static bool sort_if_monotone(double *values, size_t size) {
    size_t i = 1;
    while (i < size && values[i - 1] <= values[i]) i++;
    if (i >= size) return true;
    for (i = 1; i < size; i++)
        if (values[i - 1] < values[i]) return false;
    for (i = 0; i < size / 2; i++) {
        double x = values[i];
        values[i] = values[size - 1 - i];
        values[size - 1 - i] = x;
    }
    return true;
}

static void sort_samples(Sample *samples, size_t size) {
    if (size < 2) return;
    double *values = numpy_argsort ? malloc(size * (2 * sizeof(double) + sizeof(npy_intp))) : NULL;
    if (values) {
        double *weights = values + size;
        npy_intp *order = (npy_intp *)(weights + size);
        for (size_t i = 0; i < size; i++) {
            values[i] = samples[i].value;
            weights[i] = samples[i].weight;
            order[i] = (npy_intp)i;
        }
        bool sorted = numpy_argsort(values, order, (npy_intp)size, NULL) >= 0;
        for (size_t i = 0; sorted && i < size; i++) samples[i] = (Sample){values[order[i]], weights[order[i]]};
        free(values);
        if (sorted) return;
    }
    qsort(samples, size, sizeof *samples, compare_values);
}
