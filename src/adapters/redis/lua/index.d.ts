// The text of each .lua file in this folder. scripts/embed-lua.js writes the module, so that a
// bundle carries them without reading files.
export const append: string;
export const common: string;
export const erase: string;
export const history: string;
export const instance: string;
export const page: string;
export const presence: string;
export const read: string;
