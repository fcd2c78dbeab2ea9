// Reading a CSV file of new observations: commas, semicolons or tabs, any line ends, quotes, and # lines.
#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <fstream>
#include <iterator>
#include <string>
#include <vector>

using Texts = std::vector<std::string>;

struct Row {
    std::size_t line = 0;
    Texts cells;

    std::string cell(std::size_t column) const { return column < cells.size() ? cells[column] : ""; }
    bool is_blank() const { return std::size_t(std::count(cells.begin(), cells.end(), "")) == cells.size(); }
};

inline std::string folded(std::string text) {
    for (char &c : text) c = c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c;
    return text;
}

inline std::string trimmed(const std::string &text) {
    const std::size_t first = text.find_first_not_of(" \t");
    return first == std::string::npos ? "" : text.substr(first, text.find_last_not_of(" \t") - first + 1);
}

inline Texts split(const std::string &line, char delimiter) {
    Texts cells(1);
    bool quoted = false;
    for (std::size_t k = 0; k < line.size(); k++) {
        if (line[k] == '"' && quoted && line[k + 1] == '"') cells.back() += line[k++];
        else if (line[k] == '"') quoted = !quoted;
        else if (line[k] == delimiter && !quoted) cells.emplace_back();
        else cells.back() += line[k];
    }
    std::transform(cells.begin(), cells.end(), cells.begin(), trimmed);
    return cells;
}

// The header, then the rows.
inline std::vector<Row> read_rows(const std::string &path) {
    std::ifstream file(path, std::ios::binary);
    if (!file || (file.peek(), file.bad())) ffgc_fail("cannot read " + path);
    const std::string text(std::istreambuf_iterator<char>(file), {});
    std::vector<Row> rows;
    char delimiter = ',';
    std::size_t number = 0;
    for (std::size_t start = text.rfind("\xEF\xBB\xBF", 0) == 0 ? 3 : 0; start < text.size();) {
        const std::size_t end = std::min(text.find_first_of("\r\n", start), text.size());
        const std::string line = text.substr(start, end - start);
        start = end + (text.compare(end, 2, "\r\n") == 0 ? 2 : 1);
        number++;
        const bool is_comment = line[0] == '#' && line.rfind("#N/A", 0) != 0;  // That is a spreadsheet's gap.
        if (is_comment || (rows.empty() && trimmed(line).empty())) continue;
        for (const char other : {';', '\t'})
            if (rows.empty() && split(line, other).size() > split(line, delimiter).size()) delimiter = other;
        rows.push_back({number, split(line, delimiter)});
        if (rows.back().cells.size() > rows[0].cells.size())
            ffgc_fail(path + ", row " + std::to_string(number) + ": more cells than the header has");
    }
    if (rows.empty()) ffgc_fail(path + " is empty");
    return rows;
}

// NaN for a missing value. The words for one are those that ffgc takes, and so is a run of up to 20 stars.
inline double read_number(const std::string &cell, const std::vector<double> &markers, const std::string &place) {
    for (const char *missing : {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing",
                                ".", "..", "...", "--", "---"})
        if (folded(cell) == missing) return NAN;
    if (cell.size() <= 20 && cell.find_first_not_of('*') == std::string::npos) return NAN;
    char *end;
    const double value = std::strtod(cell.c_str(), &end);
    if (*end || !std::isfinite(value) || cell.find_first_not_of("0123456789+-.eE") != std::string::npos)
        ffgc_fail(place + ": not a number; write it with a decimal point, as in -1234.5");
    return std::count(markers.begin(), markers.end(), value) ? NAN : value;
}
