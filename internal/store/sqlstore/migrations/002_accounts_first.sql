-- An account's records are filed side by side: "guard/ACCOUNT" becomes "!ACCOUNT guard/".
-- size is that of the part which moves to the end.
WITH kinds (shelf, prefix, size) AS (VALUES
    ('!', 'guard/', 6),
    ('!', 'risky/', 6),
    ('!', 'streak/account_failures/', 24),
    ('!', 'streak/console_failures/', 24),
    ('!', 'streak/identity_center_failures/', 32),
    ('@', 'campaign-accounts/', 51),
    ('@', 'history/', 8),
    ('@', 'known/', 6),
    ('@', 'profile/', 8))
UPDATE records SET key = shelf || substr(key, size + 1) || ' ' || substr(key, 1, size)
FROM kinds WHERE substr(key, 1, length(prefix)) = prefix;
