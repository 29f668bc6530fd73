name: ml100k
