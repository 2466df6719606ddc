package config

// AWS holds the settings under "aws".
type AWS struct{}

func defaultAWS() AWS { return AWS{} }

func (c *Config) validateAWS(checker) {}
