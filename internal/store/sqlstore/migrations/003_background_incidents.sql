-- Most incidents are background, which the dashboard hides. These indexes hold
-- only the others, so a page costs the same however much background there is.
ALTER TABLE incidents ADD COLUMN background BOOLEAN NOT NULL DEFAULT FALSE;
CREATE INDEX foreground_by_time ON incidents (background, withdrawn, id) WHERE background = FALSE;
CREATE INDEX foreground_by_resource ON incidents (background, resource, withdrawn, id) WHERE background = FALSE;
CREATE INDEX foreground_by_rule ON incidents (background, rule, withdrawn, id, status, severity) WHERE background = FALSE;
CREATE INDEX foreground_by_status ON incidents (background, status, withdrawn, id, severity) WHERE background = FALSE;
CREATE INDEX foreground_by_severity ON incidents (background, severity, withdrawn, id) WHERE background = FALSE;
