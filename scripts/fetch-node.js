const path = require('node:path');
const { fetchPackage } = require('./fetch-package.js');

/** The path of an official Node executable for Linux, which npm installs on first use. */
exports.fetchNode = (version, arch = process.arch) =>
  path.join(fetchPackage(`node-linux-${arch}`, version), 'bin', 'node');
