// Loaded into every process under Wine. Wine 8 fails the connect of a socket that has asked for TCP
// keep-alive, as those of `fetch` and `tcpTransport` do, so here the request is ignored.
require('node:net').Socket.prototype.setKeepAlive = function setKeepAlive() {
  return this;
};
