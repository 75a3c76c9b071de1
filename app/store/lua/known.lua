#!lua flags=no-writes
-- ARGV: series ids. Reply: the key of each that exists.
return get_fields(catalog, ARGV, 1, #ARGV)
