// Putting a file's rows in the model's order, by the text of the columns that `where`, `by` and `names` read.
#include <map>
#include <set>

// Where a column is among the cells of a header, or their count. Case matters only if it must.
inline std::size_t find_column(const Texts &header, const std::string &name, const std::string &path) {
    auto at = std::find(header.begin(), header.end(), name);
    const auto alike = [&](const std::string &cell) { return folded(cell) == folded(name); };
    if (at == header.end()) at = std::find_if(header.begin(), header.end(), alike);
    if (at != header.end() && std::count(header.begin(), header.end(), *at) > 1)
        ffgc_fail(path + " has two columns named " + *at);
    return at - header.begin();
}

// `known` has a header, then each exported row's index and keys. The first `filters` keys choose rows.
// Gives the header and `count` rows. One that the file lacks has no cells and no line.
inline std::vector<Row> arrange(const std::vector<Row> &rows, const std::vector<Row> &known, std::size_t filters,
                                bool reorders, std::size_t count, const std::string &path) {
    const Texts names(known[0].cells.begin() + 1, known[0].cells.end());
    std::vector<std::size_t> columns;
    for (const std::string &name : names) {
        columns.push_back(find_column(rows[0].cells, name, path));
        if (columns.back() == rows[0].cells.size())
            ffgc_fail(path + " has no column " + name + ", which the model needs to tell the rows apart");
    }
    std::multimap<Texts, std::size_t> unmatched;  // Equal keys stay in the order of their rows.
    std::set<Texts> chosen;
    for (std::size_t k = 1; k < known.size(); k++) {
        const Texts key(known[k].cells.begin() + 1, known[k].cells.end());
        unmatched.emplace(key, std::atol(known[k].cells[0].c_str()));
        chosen.emplace(key.begin(), key.begin() + filters);
    }
    std::vector<Row> arranged(count + 1);
    arranged[0] = rows[0];
    for (std::size_t k = 1, taken = 0; k < rows.size(); k++) {
        Texts key;
        std::string shown;
        for (std::size_t n = 0; n < names.size(); n++) {
            key.push_back(rows[k].cell(columns[n]));
            shown += (n ? ", " : "") + names[n] + " = " + key[n];
        }
        const auto match = unmatched.lower_bound(key);
        const bool found = match != unmatched.end() && match->first == key && match->second < count;
        if (!found && (rows[k].is_blank() || !chosen.count(Texts(key.begin(), key.begin() + filters)))) continue;
        if (!found || (!reorders && match->second != taken))
            ffgc_fail(path + ", row " + std::to_string(rows[k].line) + ": the network was not built for this row (" +
                      shown + "), which is new, repeated, moved or spelled differently; export again with this file");
        arranged[match->second + 1] = rows[k];
        unmatched.erase(match);
        taken++;
    }
    return arranged;
}
