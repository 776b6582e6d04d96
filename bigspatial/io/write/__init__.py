"""Writing maps and fits so that an unfinished one never looks finished."""
