// What every kernel includes, compiled once.
#include <algorithm>
#include <chrono>
#include <climits>
#include <cmath>
#include <ctime>
#include <fstream>
#include <iostream>
#include <set>

#include "brianlib/common_math.h"
#include "ffgc.h"
#include "objects.h"
